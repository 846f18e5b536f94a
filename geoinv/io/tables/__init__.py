"""Reading tables of observations, wells, boreholes and pumping tests."""
