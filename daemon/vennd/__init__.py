"""vennd: distinct counts across sets, from coordinated samples of a stream."""
