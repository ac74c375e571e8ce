"""The mrjob jobs. Each file is a script that Hadoop Streaming can run as it is."""
