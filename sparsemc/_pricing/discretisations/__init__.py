"""The chains on which `price` runs its backward induction."""
