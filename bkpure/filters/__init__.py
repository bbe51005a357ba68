"""The polynomial, ground and deprojection filters of one detector pair."""
