from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True
    operations = [
        migrations.CreateModel(
            "Order",
            [
                ("id", models.BigAutoField(primary_key=True)),
                ("title", models.TextField()),
                ("shipments", models.IntegerField(default=0)),
            ],
        )
    ]
