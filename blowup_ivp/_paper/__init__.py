"""The paper's transformations, for a given `g` or the differential method."""
