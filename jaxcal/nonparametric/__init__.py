"""Regressions on trees and local basis functions, over the unit cube. Private."""
