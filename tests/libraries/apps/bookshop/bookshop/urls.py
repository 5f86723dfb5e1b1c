from django.http import HttpResponse
from django.urls import path
from orders.models import Order
from orders.tasks import ship


def order(request, title):
    result = ship.enqueue(Order.objects.create(title=title).pk)
    if title == "unpaid":
        raise ValueError(result.id)
    return HttpResponse(result.id)


urlpatterns = [path("order/<title>", order)]
