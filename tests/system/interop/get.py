"""Prints the status of one GET: get.py AGENT_DIR URL 'Name: value'."""

import http.client
import ssl
import sys
from urllib.parse import urlsplit


def status_of(agent_dir: str, url: str, header: str) -> int:
    context = ssl.create_default_context(cafile=f"{agent_dir}/ca.pem")
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    context.load_cert_chain(f"{agent_dir}/cert.pem", f"{agent_dir}/key.pem")
    target = urlsplit(url)
    name, value = header.split(": ", 1)
    connection = http.client.HTTPSConnection(target.netloc, context=context, timeout=30)
    connection.request("GET", target.path, headers={name: value})
    return connection.getresponse().status


if __name__ == "__main__":
    print(status_of(*sys.argv[1:]))
