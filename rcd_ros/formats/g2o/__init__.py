"""Graph files in the text formats of g2o and TORO.

Reading: `scanner` and `line_parser` turn text into `tables`, by the `layouts` of the tags, and
`graph_file` makes a graph of those. What is no part of the graph stays in a `remainder`.
Writing: `graph_text` puts solved poses, the edges and that remainder together again.
"""
