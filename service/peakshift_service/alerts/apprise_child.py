"""Run as a script by `sending`, which is why it imports nothing of Peakshift.

It reads `[seconds, [[url, title, body, type], ...]]` as JSON, and prints an index and an outcome for each
message as soon as that is known. With no title, an address is only checked.
"""

import json
import os
import sys
import threading
import time
from contextlib import suppress

import apprise


def main() -> None:
    patience_s, messages = json.load(sys.stdin)
    deadline_s = time.monotonic() + patience_s
    answers, sys.stdout = sys.stdout.fileno(), sys.stderr  # a plugin's own printing is no answer

    def answer(index: int, outcome: str) -> None:
        os.write(answers, f"{index} {outcome}\n".encode())

    def send(index: int, client: apprise.Apprise, title: str, body: str, kind: str) -> None:
        outcome = "failed"
        with suppress(Exception):  # a plugin's error, whose words may quote the address
            # Given as text, a name is escaped for the services that take HTML.
            if client.notify(body, title, notify_type=kind, body_format=apprise.NotifyFormat.TEXT):
                outcome = "ok"
        answer(index, outcome)

    asset = apprise.AppriseAsset(
        app_id="Peakshift", app_desc="Peakshift", image_url_mask="", image_url_logo="", async_mode=False
    )
    threads = []
    for index, (url, title, body, kind) in enumerate(messages):
        client, is_known = apprise.Apprise(asset=asset), False
        with suppress(Exception):
            is_known = client.add([url])  # in a list, it is not split at commas
        if is_known and title:
            threads.append(threading.Thread(target=send, args=(index, client, title, body, kind)))
            threads[-1].start()
        else:
            answer(index, "ok" if is_known else "unknown")
    for thread in threads:
        thread.join(max(deadline_s - time.monotonic(), 0))
    os._exit(0)  # a thread may hang, and the service that would end this process may itself be gone


if __name__ == "__main__":
    main()
