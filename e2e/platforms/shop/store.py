from contextlib import closing

import psycopg2


def query(text, *values):
    with closing(psycopg2.connect(host="db", user="postgres")) as db, db, db.cursor() as cursor:
        cursor.execute(text, values)
        return cursor.fetchall()


def finish(queue, job):
    query("INSERT INTO done VALUES (%s, %s) RETURNING job", queue, job)
