"""Motion and measurement models: values, Jacobians and inverses."""
