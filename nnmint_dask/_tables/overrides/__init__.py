"""A planner's overrides: the rows that they name, and the plan that meets them."""
