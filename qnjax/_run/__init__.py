"""The two runners of a method's steps, and the store that keeps compiled steps on disk."""
