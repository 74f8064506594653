"""An RQ application: `jobs.py produce|work|report PORT GATE`. The test that runs it describes the three roles."""

import itertools
import os
import sys
import time

import redis
import rq

HELD_JOB = 10


def say(event, number):
    os.write(sys.stdout.fileno(), f"{event} {number}\n".encode())


def perform(number, gate):
    say("started", number)
    while number == HELD_JOB and not os.path.exists(gate):
        time.sleep(0.01)
    return number


def produce(queue, gate):
    after_gate = 0
    for number in itertools.count():
        after_gate += os.path.exists(gate)
        if after_gate > 10:
            return
        try:
            queue.enqueue("jobs.perform", number, gate)
            say("acknowledged", number)
        except redis.ConnectionError:
            say("refused", number)
        time.sleep(0.03)


def work(queue, _gate):
    rq.Worker([queue], connection=queue.connection).work()


def report(queue, _gate):
    for job_id in queue.finished_job_registry.get_job_ids():
        say("finished", queue.fetch_job(job_id).return_value())


if __name__ == "__main__":
    role, port, gate = sys.argv[1:]
    queue = rq.Queue(connection=redis.Redis("127.0.0.1", int(port)))
    {"produce": produce, "work": work, "report": report}[role](queue, gate)
