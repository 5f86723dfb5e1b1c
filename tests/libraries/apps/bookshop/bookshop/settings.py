"""A test gives the database in SHOP_DATABASE, and other settings as JSON in SHOP_TASKS and SHOP_SETTINGS."""

import json
import os
import urllib.parse

INSTALLED_APPS = ["orders", "baton_tasks.django"]
TASKS = {"default": {"BACKEND": "baton_tasks.django.Backend", "QUEUES": ["default", "mail.urgent"]}}
TASKS["default"] |= json.loads(os.environ.get("SHOP_TASKS", "{}"))

url = urllib.parse.urlsplit(os.environ.get("SHOP_DATABASE", "shop.db"))
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": url.path.lstrip("/"), "CONN_MAX_AGE": 600}}
if url.scheme:
    server = {"HOST": url.hostname, "PORT": url.port, "USER": url.username}
    DATABASES["default"] |= {"ENGINE": "django.db.backends.postgresql", "ATOMIC_REQUESTS": True, **server}

ALLOWED_HOSTS = ["testserver"]
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
ROOT_URLCONF = "bookshop.urls"
SECRET_KEY = "for tests"
TIME_ZONE = "Asia/Kolkata"
globals().update(json.loads(os.environ.get("SHOP_SETTINGS", "{}")))
