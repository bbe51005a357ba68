"""Linear filters of timestreams, and deprojection."""
