"""ROS messages as bytes, read and written without message objects.

CDR is the format in which ROS 2 sends and records a message. After a four-byte encapsulation
header come the fields in their order, without names:

- A number of k bytes is aligned: it starts a multiple of k bytes after the encapsulation header.
- A sequence is a uint32 count, then the elements. An array of fixed length has no count.
- A string is a sequence of bytes, of which the last is zero.

`reader` and `writer` apply these rules, and the other modules use them for particular messages.
"""
