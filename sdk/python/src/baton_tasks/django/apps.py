"""As an installed app, the package gives `manage.py` its commands."""

from django.apps import AppConfig


class BatonConfig(AppConfig):
    name = "baton_tasks.django"
    label = "baton_tasks"
