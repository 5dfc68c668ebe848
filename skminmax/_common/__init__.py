"""What all the estimators and functions share: parameters, input checks and reports."""
