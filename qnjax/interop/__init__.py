"""The methods behind the interfaces of Optax and SciPy."""

__all__: list[str] = []
