"""Closed by default: TLS, tokens, client certificates, and what one owner can see of another."""

import datetime
import ipaddress
import json
import urllib.request

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from grpc_health.v1 import health_pb2, health_pb2_grpc

from outlast.connection import Connection
from outlast.v1 import fit_pb2, fit_pb2_grpc
from outlast.v1 import service_pb2 as pb
from outlast_server import settings
from tests.server.support import (
    answer_to,
    cancel,
    export,
    faults,
    finished,
    get,
    lease_stream,
    listed,
    refusal,
    reserve,
    simulator_study,
    submit,
    whole,
    work,
)
from tests.servers import running_server

TOKENS = {"stress": "stress-0123456789abcdef", "loads": "loads-0123456789abcdef"}


@pytest.fixture(scope="module")
def secrets(tmp_path_factory):
    """A folder with tokens, and NAME.pem and NAME.key for an authority and those it vouches for."""
    folder, issuer, now = (
        tmp_path_factory.mktemp("secrets"),
        None,
        datetime.datetime.now(datetime.UTC),
    )
    for name in "authority", "server", "stress", "loads":
        key = ec.generate_private_key(ec.SECP256R1())
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        issuer = issuer or (subject, key)
        loopback = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
        day = datetime.timedelta(days=1)
        certificate = (
            x509.CertificateBuilder(issuer[0], subject, key.public_key(), 1, now - day, now + day)
            .add_extension(x509.BasicConstraints(name == "authority", None), critical=True)
            .add_extension(x509.SubjectAlternativeName([loopback]), critical=False)
            .sign(issuer[1], hashes.SHA256())
        )
        pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
        (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
        (folder / f"{name}.key").write_bytes(
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
        )
    (folder / "tokens").write_text("# teams\n" + "".join(f"{o} {t}\n" for o, t in TOKENS.items()))
    return folder


def tls_flags(secrets):
    return ["--tls-cert", str(secrets / "server.pem"), "--tls-key", str(secrets / "server.key")]


@pytest.fixture(scope="module")
def guarded(secrets):
    flags = *tls_flags(secrets), "--tokens", secrets / "tokens", "--metrics", "127.0.0.1:0"
    with running_server(secrets / "store", *flags) as server:
        yield server


@pytest.fixture
def owners(guarded, secrets):
    first, second = (
        guarded.connect(tls_ca=secrets / "authority.pem", token=token) for token in TOKENS.values()
    )
    with first, second:
        yield first, second


@pytest.mark.parametrize("token", [None, "wrong-0123456789abcdef", TOKENS["stress"][:-1]])
def test_without_a_good_token_only_health_answers(guarded, secrets, token):
    with guarded.connect(tls_ca=secrets / "authority.pem", token=token) as stranger:
        fit = fit_pb2_grpc.FitServiceStub(stranger.channel).FitGbm
        for error in (
            refusal(listed, stranger),
            refusal(finished, stranger, "any"),
            refusal(stranger.answer, [pb.Evaluation()]),
            refusal(stranger.call, fit, fit_pb2.FitGbmRequest()),
        ):
            assert error.code == "UNAUTHENTICATED"
        health = health_pb2_grpc.HealthStub(stranger.channel).Check(health_pb2.HealthCheckRequest())
        assert health.status == health.SERVING
    assert "0123456789abcde" not in guarded.log()


def test_a_client_without_tls_is_turned_away(guarded):
    with guarded.connect(token=TOKENS["stress"]) as plain:
        assert refusal(listed, plain).code == "UNAVAILABLE"


def test_one_owner_can_do_nothing_with_anothers_job(guarded, owners):
    owner, other = owners
    study = simulator_study()
    job = submit(owner, study, request_id="shared")
    stream = lease_stream(owner, job)
    renewal = pb.RenewLeasesRequest(worker_id=next(stream).worker_id)
    lease = next(whole(stream))
    for error in (
        *(refusal(action, other, job) for action in (get, finished, cancel, reserve, export, work)),
        refusal(other.call, other.stub.DeleteJob, pb.DeleteJobRequest(job_id=job)),
        refusal(other.call, other.stub.RenewLeases, renewal),
        refusal(other.answer, [answer_to(lease)]),
    ):
        assert error.code == "NOT_FOUND"
    assert "no job" in faults(submit, other, study, reuse_job_ids=[job])["reuse_job_ids[0]"]
    assert not listed(other)

    # Nor does the same request, study or model lead to the job or to its evaluations.
    owner.answer([answer_to(lease)])
    twin = submit(other, study, request_id="shared", attach=True)
    offered = next(whole(lease_stream(other, fingerprint=study.model.fingerprint)))
    assert twin != job
    assert (offered.job_id, offered.inputs) == (twin, lease.inputs)
    assert "0123456789abcde" not in guarded.log()


def test_metrics_count_calls(guarded, owners):
    listed(owners[0])
    entries = map(json.loads, guarded.log().splitlines())
    address = next(entry["address"] for entry in entries if entry["event"] == "metrics")
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{address}/metrics") as page:
        text = page.read().decode()
    assert 'outlast_calls_total{code="OK",method="ListJobs"}' in text
    assert "outlast_jobs_computing" in text


def test_a_client_certificate_names_the_owner(secrets, tmp_path):
    authority = secrets / "authority.pem"
    flags = *tls_flags(secrets), "--tls-client-ca", authority
    with running_server(tmp_path / "store", *flags) as server:
        owner, other = (
            server.connect(
                tls_ca=authority, tls_cert=secrets / f"{name}.pem", tls_key=secrets / f"{name}.key"
            )
            for name in TOKENS
        )
        with owner, other, server.connect(tls_ca=authority) as stranger:
            job = submit(owner, simulator_study())
            assert get(owner, job).id == job
            assert refusal(get, other, job).code == "NOT_FOUND"
            assert refusal(listed, stranger).code == "UNAVAILABLE"


def test_listening_beyond_loopback_needs_tls_and_credentials_or_a_flag(secrets, capsys):
    """Only the command line is read here; nothing listens."""
    assert settings.parse(["--store", "s"]).listen.is_loopback
    everywhere = ["--store", "s", "--listen", "0.0.0.0:1"]
    tokens = ["--tokens", str(secrets / "tokens")]
    for enough in [*tls_flags(secrets), *tokens], ["--insecure"]:
        assert settings.parse(everywhere + enough).listen.host == "0.0.0.0"
    for too_little in [], tokens, tls_flags(secrets):
        with pytest.raises(SystemExit, match="2"):
            settings.parse(everywhere + too_little)
        assert "--insecure" in capsys.readouterr().err


@pytest.mark.parametrize("line", ["hunter2", "team hunter2", "a b hunter2hunter2hunter2"])
def test_a_faulty_tokens_file_is_refused_without_being_quoted(tmp_path, capsys, line):
    (tmp_path / "tokens").write_text(line)
    with pytest.raises(SystemExit, match="2"):
        settings.parse(["--store", "s", "--tokens", str(tmp_path / "tokens")])
    error = capsys.readouterr().err
    assert "line 1" in error
    assert "hunter2" not in error


def test_a_token_is_not_sent_to_another_machine_unencrypted():
    """The address is refused before any channel is made."""
    assert "unencrypted" in faults(Connection, "host.invalid:1", token="secret")["server"]
