//! Each refusal has its own message and next step, and none passes for an outage.

use super::front::Action;
use super::{front_for, host_with_file, in_own_network, through};
use crate::support::{Backend, assert_contains, free_port, wait_until};

#[test]
#[ignore = "needs moto: make test-all"]
fn each_refusal_is_named_whichever_request_meets_it() {
    let host = host_with_file(Backend::S3, 1000);
    for (status, code, cause, next_step) in [
        (403, "AccessDenied", "access is denied", "that right"),
        (403, "InvalidAccessKeyId", "does not accept the credentials", "check the key"),
        (400, "ExpiredToken", "credentials have expired", "renew them"),
        (403, "RequestTimeTooSkewed", "clock is wrong", "timedatectl"),
        (301, "PermanentRedirect", "another region", "AWS_REGION"),
    ] {
        for (method, part) in [("GET", "facetfs.yaml"), ("GET", "list-type"), ("PUT", "/tmp/")] {
            let front = front_for(&host, move |request| {
                let is_hit = request.method == method && request.path.contains(part);
                if is_hit { Action::error(status, code) } else { Action::Pass }
            });
            let command =
                if method == "PUT" { format!("init --store {}2", host.store) } else { "repo list".into() };
            let error = through(&front, host.cmd(&command)).fails(1);
            [cause, code, next_step].iter().for_each(|part| assert_contains(&error, part));
            assert!(!error.contains("network") && !error.contains("waiting"), "{error}");
        }
    }
}

#[test]
#[ignore = "needs moto: make test-all"]
fn a_denied_delete_is_a_missing_right() {
    let host = host_with_file(Backend::S3, 1000);
    host.ok(super::UPLOAD);
    host.sh("facetfs bundle delete --repo r --bundle latest; facetfs gc --grace 0s");
    let front = front_for(&host, |request| match &*request.method {
        "DELETE" | "POST" => Action::error(403, "AccessDenied"),
        _ => Action::Pass,
    });
    assert_contains(&through(&front, host.cmd("gc --grace 0s")).fails(1), "access is denied");
}

#[test]
#[ignore = "needs moto: make test-all"]
fn a_service_that_refuses_quoted_tags_gets_bare_ones_and_no_other_does() {
    let host = host_with_file(Backend::S3, 1000);
    let like_ceph = front_for(&host, |request| match request.header("if-match") {
        "" => Action::Pass,
        tag if tag.contains('"') => Action::error(412, "PreconditionFailed"),
        tag => {
            let mut quoted = request.clone();
            quoted.headers.insert("if-match".into(), format!("\"{tag}\""));
            Action::PassChanged(quoted)
        }
    });
    let script = "facetfs doctor; for n in {1..4}; do facetfs bundle upload --repo r --path in -m $n --label l & done; wait";
    let plain = front_for(&host, |_| Action::Pass);
    for front in [&like_ceph, &plain] {
        through(front, host.script(script)).ok();
    }
    assert_eq!(host.json("label history --repo r --label l").as_array().unwrap().len(), 8);
    let tags: Vec<_> =
        plain.take_seen().iter().filter_map(|request| request.headers.get("if-match").cloned()).collect();
    assert!(!tags.is_empty() && tags.iter().all(|tag| tag.starts_with('"')), "{tags:?}");
}

#[test]
#[ignore = "needs root and moto: make test-all"]
fn a_malformed_variable_is_put_right_or_refused_by_name() {
    let host = host_with_file(Backend::S3, 0);
    in_own_network(|| {
        let front = front_for(&host, |_| Action::Pass);
        let list = |name, value: &str| through(&front, host.cmd("repo list")).env(name, value);
        let url = front.url();
        for endpoint in [format!("{url} "), format!("\"{url}\""), format!("{url}/\r\n")] {
            list("AWS_ENDPOINT", &endpoint).ok();
        }
        for (name, value) in
            [("AWS_REGION", "us-east-1\r"), ("AWS_SESSION_TOKEN", ""), ("AWS_USE_FIPS_ENDPOINT", "false")]
        {
            list(name, value).ok();
        }
        for (name, value) in [
            ("AWS_ENDPOINT", url.trim_start_matches("http://")),
            ("AWS_ENDPOINT", "http://a b"),
            ("AWS_ENDPOINT_URL_S3", "http://h\u{f6}st"),
            ("AWS_REGION", "us east"),
            ("AWS_SESSION_TOKEN", "hunter2\nmore"),
            ("AWS_ACCESS_KEY_ID", "hunter2\u{a0}x"),
            ("AWS_SECRET_ACCESS_KEY", ""),
            ("AWS_TIMEOUT", "soon"),
            ("AWS_ALLOW_HTTP", "maybe"),
            ("AWS_VIRTUAL_HOSTED_STYLE_REQUEST", "perhaps"),
        ] {
            let error = list(name, value).fails(2);
            assert!(error.contains(name) && !error.contains("hunter2"), "{name}: {error}");
        }
    });
}

#[test]
#[ignore = "needs moto and openssl: make test-all"]
fn missing_and_unknown_certificates_are_named_and_plain_http_needs_none() {
    let (host, port) = (host_with_file(Backend::S3, 0), free_port());
    host.sh("mkdir none; touch none.pem; key='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
        for name in authority other; do openssl req -x509 $key -subj /CN=$name -keyout $name.key -out $name.pem; done
        openssl req -x509 $key -CA authority.pem -CAkey authority.key -subj /CN=server -keyout server.key -out server.pem \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE");
    let serve = format!("s_server -www -accept 127.0.0.1:{port} -key server.key -cert server.pem");
    let server = host.program("openssl").args(serve.split(' ')).spawn();
    wait_until("the server listens", || server.stdout().contains("ACCEPT"));
    let list =
        |trusted: &str| host.cmd("repo list").env("SSL_CERT_DIR", "none").env("SSL_CERT_FILE", trusted);
    let over_tls = |trusted| list(trusted).env("AWS_ENDPOINT", format!("https://127.0.0.1:{port}"));
    list("none.pem").ok();
    assert_contains(&over_tls("none.pem").fails(1), "install the ca-certificates package");
    assert_contains(&over_tls("other.pem").fails(1), "certificate is not trusted");
    // That server is no store, which only a client that trusts it finds out.
    for trusting in [over_tls("authority.pem"), over_tls("none.pem").env("AWS_CA_BUNDLE", "authority.pem")] {
        let error = trusting.run().stderr;
        assert!(error.contains("facetfs.yaml") && !error.contains("certificate"), "{error}");
    }
}
