from flask import Flask
from redis import Redis
from rq import Queue

import store
import tasks

app = Flask(__name__)
redis = Redis("redis")


@app.get("/")
def home():
    return "welcome"


@app.get("/health")
def health():
    # The database gets a new connection each time, and Redis the one that real calls use.
    return f"{store.query('SELECT 1')} {redis.ping()}"


@app.route("/order/<int:job>", methods=["GET", "POST"])
def order(job):
    Queue(connection=redis).enqueue(store.finish, "rq", job)
    tasks.finish.delay("celery", job)
    return "taken"


@app.route("/done", methods=["GET", "POST"])
def done():
    return " ".join(f"{queue}-{job}" for queue, job in store.query("SELECT * FROM done ORDER BY job, queue"))
