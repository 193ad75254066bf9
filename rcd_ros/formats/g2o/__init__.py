"""Graph files in the text formats of g2o and TORO."""
