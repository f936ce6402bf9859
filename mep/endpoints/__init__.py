"""The kinds of endpoint: each reads its columns and names its estimator."""
