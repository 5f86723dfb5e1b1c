from django.db import models


class Order(models.Model):
    title = models.TextField()
    shipments = models.IntegerField(default=0)
