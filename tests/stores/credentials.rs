//! What works for the AWS command line works here. Each test has a network of its own, with only mocks in it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use serde_json::json;

use super::front::{Action, Front, Request};
use super::{UPLOAD, front_for, host_with_file, in_own_network, through};
use crate::support::{Backend, Cmd, Host, Mount, assert_contains, wait_until};

/// A bucket in `eu-west-2` that takes only keys that begin with `GOOD`, and a mock of every other service.
struct Cloud<'a> {
    host: &'a Host,
    bucket: Front,
    services: Front,
}

fn in_cloud(
    services: impl Fn(&Request) -> Action + Send + Sync + 'static,
    test: impl FnOnce(&Cloud<'_>) + Send,
) {
    let host = host_with_file(Backend::S3, 1000);
    host.ok(UPLOAD);
    in_own_network(|| {
        let bucket = front_for(&host, |request| match request.signer() {
            (key, _) if key.starts_with("EXPIRED") => Action::error(400, "ExpiredToken"),
            (key, _) if !key.starts_with("GOOD") => Action::error(403, "InvalidAccessKeyId"),
            (_, "eu-west-2") => Action::Pass,
            _ => Action::error(301, "PermanentRedirect").with("x-amz-bucket-region", "eu-west-2"),
        });
        test(&Cloud { host: &host, bucket, services: Front::start(0, services) });
    });
}

fn no_services(_: &Request) -> Action {
    Action::error(404, "NotFound")
}

fn in_seconds(seconds: u64) -> String {
    humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(seconds)).to_string()
}

impl Cloud<'_> {
    /// With neither keys nor a region in its environment.
    fn cmd(&self, arguments: &str) -> Cmd {
        let unset =
            ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION", "AWS_ALLOW_HTTP", "AWS_ENDPOINT"];
        let command = self.host.program("env").args(unset.iter().flat_map(|name| ["-u", name]));
        let command = command.arg("facetfs").args(arguments.split(' '));
        let mocked = ["AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL_SSO", "AWS_EC2_METADATA_SERVICE_ENDPOINT"];
        let command = mocked.iter().fold(command, |command, name| command.env(name, self.services.url()));
        command.env("AWS_ENDPOINT_URL", self.bucket.url())
    }

    fn configure(&self, file: &str, text: impl AsRef<[u8]>) {
        self.host.write(format!("home/.aws/{file}"), text);
    }

    /// Runs a command that must succeed, and returns the key that its last request had.
    fn key_used_by(&self, command: Cmd) -> String {
        command.ok();
        self.bucket.take_seen().last().unwrap().signer().0.into()
    }
}

fn keys(profile: &str, key: &str) -> String {
    format!("[{profile}]\naws_access_key_id = {key}\naws_secret_access_key = secret\n")
}

#[test]
#[ignore = "needs root and moto: make test-all"]
fn profiles_give_keys_regions_and_endpoints_however_their_files_are_saved() {
    in_cloud(no_services, |cloud| {
        let text = keys("default", "GOOD1") + &keys("builds", "GOOD2");
        let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in
            [text.clone().into_bytes(), format!("\u{feff}{}", text.replace('\n', "\r\n")).into(), utf16]
        {
            cloud.configure("credentials", saved);
            assert_eq!(cloud.key_used_by(cloud.cmd("repo list")), "GOOD1");
        }
        cloud.configure(
            "config",
            format!("[profile builds]\nregion = eu-west-2\nendpoint_url = {}\n", cloud.bucket.url()),
        );
        let by_profile = cloud.host.script("unset ${!AWS_@}; AWS_PROFILE=builds facetfs repo list");
        by_profile.ok();
        assert!(cloud.bucket.take_seen().iter().all(|request| request.signer() == ("GOOD2", "eu-west-2")));
        let by_variables =
            through(&cloud.bucket, cloud.host.cmd("repo list")).env("AWS_ACCESS_KEY_ID", "GOOD3").run();
        assert_contains(&by_variables.stderr, "is in region eu-west-2, not us-east-1");
        assert_eq!(
            (by_variables.code, cloud.bucket.take_seen().last().unwrap().signer().0),
            (Some(0), "GOOD3")
        );
        assert_contains(&cloud.cmd("repo list").env("AWS_PROFILE", "typo").fails(2), "typo");
        assert!(cloud.services.take_seen().is_empty());
    });
}

#[test]
#[ignore = "needs root and moto: make test-all"]
fn a_role_is_assumed_from_a_profile_or_a_web_identity() {
    let sts = |request: &Request| {
        let form = String::from_utf8_lossy(&request.body);
        let (action, key) = match request.signer().0 {
            "SOURCE" if form.contains("role%2Fbuilder") => ("AssumeRole", "GOODROLE"),
            "" if form.contains("WebIdentityToken=jwt") => ("AssumeRoleWithWebIdentity", "GOODWEB"),
            _ => return Action::error(403, "AccessDenied"),
        };
        Action::ok(format!(
            "<{action}Response><{action}Result><Credentials><AccessKeyId>{key}</AccessKeyId>\
            <SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken><Expiration>{}</Expiration>\
            </Credentials></{action}Result></{action}Response>",
            in_seconds(3600)
        ))
    };
    in_cloud(sts, |cloud| {
        let role = "arn:aws:iam::123456789012:role/builder";
        let token = cloud.host.write("token", "jwt");
        let by_identity =
            cloud.cmd("repo list").env("AWS_ROLE_ARN", role).env("AWS_WEB_IDENTITY_TOKEN_FILE", token);
        assert_eq!(cloud.key_used_by(by_identity), "GOODWEB");
        cloud.configure("credentials", keys("source", "SOURCE"));
        cloud.configure("config", format!("[default]\nrole_arn = {role}\nsource_profile = source\n"));
        assert_eq!(cloud.key_used_by(cloud.cmd("repo list")), "GOODROLE");
        assert_eq!(cloud.services.take_seen().len(), 2);
        cloud.configure("credentials", keys("source", "OTHER"));
        assert_contains(&cloud.cmd("repo list").fails(1), "no credentials could be loaded");
    });
}

#[test]
#[ignore = "needs root and moto: make test-all"]
fn a_single_sign_on_session_is_used_until_it_expires() {
    let portal = |request: &Request| match request.header("x-amz-sso_bearer_token") {
        "session-token" => Action::ok(json!({"roleCredentials": {
            "accessKeyId": "GOODSSO", "secretAccessKey": "s", "sessionToken": "t", "expiration": 4_000_000_000_000_u64,
        }})),
        _ => Action::error(401, "Unauthorized"),
    };
    in_cloud(portal, |cloud| {
        let profile =
            "[default]\nsso_session = lab\nsso_account_id = 123456789012\nsso_role_name = builder\n";
        let session =
            "[sso-session lab]\nsso_region = eu-west-2\nsso_start_url = https://example.invalid/start\n";
        cloud.configure("config", format!("{profile}{session}"));
        let cache = format!("sso/cache/{}.json", &cloud.host.sh("printf lab | sha1sum")[..40]);
        let sign_in = |until: &str| {
            cloud.configure(&cache, json!({"accessToken": "session-token", "expiresAt": until}).to_string())
        };
        sign_in(&in_seconds(3600));
        assert_eq!(cloud.key_used_by(cloud.cmd("repo list")), "GOODSSO");
        sign_in("2020-01-01T00:00:00Z");
        assert_contains(&cloud.cmd("repo list").fails(1), "aws sso login");
    });
}

#[test]
#[ignore = "needs root and moto: make test-all"]
fn the_metadata_service_is_asked_last_and_not_at_all_when_it_is_disabled() {
    let metadata = |request: &Request| match request.path.rsplit('/').next().unwrap() {
        "token" => Action::ok("token").with("x-aws-ec2-metadata-token-ttl-seconds", "21600"),
        "" => Action::ok("builder"),
        _ => Action::ok(json!({
            "Code": "Success", "AccessKeyId": "GOODHOST", "SecretAccessKey": "s", "Token": "t", "Expiration": in_seconds(3600),
        })),
    };
    in_cloud(metadata, |cloud| {
        let error = cloud.cmd("repo list").env("AWS_EC2_METADATA_DISABLED", "true").fails(1);
        assert_contains(&error, "no credentials");
        assert!(cloud.services.take_seen().is_empty());
        assert_eq!(cloud.key_used_by(cloud.cmd("repo list")), "GOODHOST");
    });
}

#[test]
#[ignore = "needs root and moto: make test-all"]
fn a_mount_renews_credentials_before_they_expire_and_when_they_are_refused() {
    let issued = Arc::new(AtomicUsize::new(0));
    let counted = issued.clone();
    let issuer = move |_: &Request| {
        let (key, seconds) = match counted.fetch_add(1, SeqCst) {
            0 => ("GOOD0", 6),
            1 => ("EXPIRED", 3600),
            _ => ("GOOD2", 3600),
        };
        Action::ok(
            json!({"Version": 1, "AccessKeyId": key, "SecretAccessKey": "s", "Expiration": in_seconds(seconds)}),
        )
    };
    in_cloud(issuer, |cloud| {
        cloud.configure(
            "config",
            format!("[default]\ncredential_process = curl -s {}\n", cloud.services.url()),
        );
        let _mount = Mount::start(cloud.host, "mnt", cloud.cmd("mount --foreground mnt"));
        wait_until("the third key is in use", || {
            cloud.host.sh("ls mnt/repos/r/bundles; sleep 0.3");
            cloud.bucket.take_seen().iter().any(|request| request.signer().0 == "GOOD2")
        });
        cloud.host.sh("cmp in/file mnt/repos/r/latest/file; mkdir mnt/repos/new");
        assert_eq!(issued.load(SeqCst), 3);
    });
}
