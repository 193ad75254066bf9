"""Rotation averaging for online SLAM."""
