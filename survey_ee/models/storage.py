"""Saved results name ``restore`` by this module's path, so it must stay here."""

from survey_ee.models.common.saving import restore

__all__ = ["restore"]
