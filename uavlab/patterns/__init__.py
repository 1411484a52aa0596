"""From sources to far fields, their figures of merit, and array beams."""
