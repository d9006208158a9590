from celery import Celery

import store

app = Celery(broker="redis://broker")
finish = app.task(store.finish)
