"""Tools for people who work on knflow. They are not installed with it."""
