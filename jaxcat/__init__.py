"""jaxcat: decentralized stochastic optimisation, compiled with JAX."""

# The public names are in `_api`, and are imported at the first use of one. The command line can
# so answer Ctrl-C during the seconds that importing JAX takes.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from jaxcat._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        import importlib

        from jaxcat._imports import uncollected

        if not name.startswith("_") or name in ("__all__", "__version__"):
            with uncollected():
                api = importlib.import_module("jaxcat._api")
            globals().update({key: getattr(api, key) for key in [*api.__all__, "__all__"]})
        if name not in globals():
            raise AttributeError(f"module 'jaxcat' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__")
