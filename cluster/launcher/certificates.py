"""Makes and checks the certificates for mutual TLS, and tells Dask where they are."""

import shlex
import subprocess
import tempfile
from pathlib import Path

from launcher import ClusterError

# The scheduler and the workers call each other; a client only calls.
KEY_USAGE = {
    "scheduler": "serverAuth,clientAuth",
    "worker": "serverAuth,clientAuth",
    "client": "clientAuth",
}
CERTIFICATE_DAYS = 825


def openssl(*arguments: str, cwd: Path) -> str:
    try:
        done = subprocess.run(
            ["openssl", *arguments], cwd=cwd, capture_output=True, text=True, umask=0o077
        )
    except FileNotFoundError:
        raise ClusterError("The openssl command is not on PATH. Install OpenSSL.") from None
    if done.returncode:
        raise ClusterError(f"openssl {arguments[0]} failed: {done.stderr.strip()}")
    return done.stdout


def make_certificates(certs: Path, days: int = CERTIFICATE_DAYS) -> None:
    """Make a CA and a certificate for each role, in a new folder.

    Dask checks no host names and admits whatever its CA signed, so the CA signs these three
    certificates and its key is then discarded.
    """
    if certs.exists():
        raise ClusterError(f"{certs} exists. To renew, stop the cluster and remove that folder.")
    certs.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=certs.parent) as temporary:
        work = Path(temporary)
        (work / "certs").mkdir(mode=0o700)
        # A configuration of our own, since the system's may add extensions.
        (work / "openssl.cnf").write_text(
            "[req]\ndistinguished_name=name\n[name]\n"
            "[ca]\nbasicConstraints=critical,CA:TRUE,pathlen:0\nkeyUsage=critical,keyCertSign\n"
            "subjectKeyIdentifier=hash\n"
            + "".join(
                f"[{role}]\nbasicConstraints=critical,CA:FALSE\nauthorityKeyIdentifier=keyid\n"
                f"keyUsage=critical,digitalSignature\nextendedKeyUsage={usage}\n"
                for role, usage in KEY_USAGE.items()
            )
        )
        request = "req -config openssl.cnf -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        steps = [
            f"{request} -x509 -extensions ca -days {days} -subj /CN=nnmint-ca "
            "-keyout ca.key -out certs/ca.crt"
        ]
        for serial, role in enumerate(KEY_USAGE, start=1):
            steps += [
                f"{request} -subj /CN=nnmint-{role} -keyout certs/{role}.key -out {role}.csr",
                f"x509 -req -in {role}.csr -CA certs/ca.crt -CAkey ca.key -set_serial {serial} "
                f"-extfile openssl.cnf -extensions {role} -days {days} -out certs/{role}.crt",
            ]
        for step in steps:
            openssl(*step.split(), cwd=work)
        (work / "certs").rename(certs)


def check_certificate(certs: Path, role: str) -> None:
    for name in ("ca.crt", f"{role}.crt", f"{role}.key"):
        if not (certs / name).is_file():
            raise ClusterError(f"{certs / name} is missing. Copy it from where it was made.")
    try:
        openssl("verify", "-CAfile", "ca.crt", f"{role}.crt", cwd=certs)
    except ClusterError as error:
        raise ClusterError(f"{certs / role}.crt cannot be used. {error}") from None


def tls_environment(certs: Path, *roles: str) -> dict[str, str]:
    """Return the Dask settings under which a process plays these roles."""
    prefix = "DASK_DISTRIBUTED__COMM__"
    settings = {
        f"{prefix}REQUIRE_ENCRYPTION": "True",  # certificates alone do not rule out plain TCP
        f"{prefix}TLS__CA_FILE": str(certs / "ca.crt"),
    }
    for role in roles:
        settings[f"{prefix}TLS__{role.upper()}__CERT"] = str(certs / f"{role}.crt")
        settings[f"{prefix}TLS__{role.upper()}__KEY"] = str(certs / f"{role}.key")
    return settings


def exports(environment: dict[str, str]) -> list[str]:
    return [f"export {name}={shlex.quote(value)}" for name, value in environment.items()]
