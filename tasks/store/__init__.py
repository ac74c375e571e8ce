"""Where results are kept: targets, manifests, part files, the output folder and HDFS."""
