"""The terminal measurements of TS 26.132. Bands and kinds of terminal differ in their parameters alone."""
