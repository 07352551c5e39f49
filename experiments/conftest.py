"""The tests of several processes compile as the others do: quickly, and into one cache."""

from tests.conftest import pytest_configure

__all__ = ["pytest_configure"]
