"""Reads what is sound in a bag file that is cut short or damaged, and says what is not.

rosbags opens a file by its index, and gives up at the first fault. But every container also holds
its topics and messages in the order of recording. So each has a scanner here, which needs no index.
"""
