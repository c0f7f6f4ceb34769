"""Marks on single tokens. They travel in the high bits of the ids, and plain text has none."""

UNCOUNTED = 1 << 30  # predicting this token adds nothing to the loss
WITHIN_DOCUMENT = 1 << 29  # this EOS ends a turn, and not its document
PADDING = UNCOUNTED  # as a table is read: its attention mask is 0 here
ID_BITS = WITHIN_DOCUMENT - 1
