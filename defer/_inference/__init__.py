"""The method behind `infer`: the partition finds the mass, and importance sampling weighs it."""
