from tests.theory.conftest import quick_compiles

__all__ = ["quick_compiles"]
