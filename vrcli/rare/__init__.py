"""This layer finds rare events, and samples them by importance sampling or by multilevel splitting."""
