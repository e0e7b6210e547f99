use serde_json::json;

use super::mirror::{Mirror, PRODUCTS};
use super::{SYNC, columns, snapshots};
use crate::support::{Host, assert_contains};

/// Runs a script in the mirror's stream directory, and stops the agent that `gpg` starts.
fn with_gpg(host: &Host, script: &str) {
    host.sh(&format!(
        "export GNUPGHOME=$PWD/gnupg; mkdir -pm 700 gnupg; trap 'gpgconf --kill gpg-agent' EXIT
        top=$PWD; cd m/streams/v1; gpg() {{ command gpg --batch --yes --quiet \"$@\"; }}
        {script}"
    ));
}

fn clearsign(host: &Host, key: &str) {
    let sign = format!("gpg -u {key} --clearsign");
    with_gpg(
        host,
        &format!(
            "sed s/.json/.sjson/ index.json | {sign} > index.sjson; {sign} < products.json > products.sjson"
        ),
    );
}

#[test]
#[ignore = "needs gnupg and gpgv: make test-all"]
fn only_text_that_the_keyring_signed_is_believed() {
    let host = Host::local();
    let mirror = Mirror::configured(&host);
    let served = || columns(&host.json("boot list"), &["version"]);
    mirror.release(1);
    with_gpg(
        &host,
        "for key in trusted stranger; do gpg --passphrase '' --quick-generate-key $key ed25519 sign never; done
        gpg --faked-system-time 20200101T000000 --passphrase '' --quick-generate-key expired ed25519 sign 1y
        gpg --export trusted expired > $top/keys.gpg; gpg --armor --export trusted > $top/keys.asc",
    );
    host.write("boot.yaml", "sources: [{url: m, keyring: keys.gpg}]");
    assert_contains(&host.fails(5, SYNC), "no signature");
    clearsign(&host, "trusted");
    let id = host.ok(SYNC);

    mirror.release(2);
    let (path, unsigned) = ("m/streams/v1/products.sjson", host.read(format!("m/{PRODUCTS}")));
    let signed = host.read(path);
    host.write(path, format!("\u{feff}{unsigned}{signed}{unsigned}").replace('\n', "\r\n"));
    assert_eq!(host.ok(SYNC), id, "text around the signed part is not read");
    for (text, cause) in
        [(signed.replace("amd64", "arm64"), "changed after it was signed"), (unsigned, "no signature")]
    {
        host.write(path, text);
        let error = host.fails(5, SYNC);
        assert_contains(&error, &format!("source {}: streams/v1/products.sjson", host.path("m").display()));
        assert_contains(&error, cause);
    }
    for (key, cause) in
        [("stranger", "not in the keyring"), ("expired --faked-system-time 20200601T000000", "expired")]
    {
        clearsign(&host, key);
        assert_contains(&host.fails(5, SYNC), cause);
    }
    mirror.offer_lab("2", json!({"disk": {"path": "2/kernel"}}));
    clearsign(&host, "trusted");
    assert_contains(&host.fails(5, SYNC), "no checksum");
    assert_eq!((snapshots(&host), served()), (vec![id], vec!["1".into()]));

    mirror.release(3);
    with_gpg(
        &host,
        "rm *.sjson; for file in *.json; do gpg -u trusted -o $file.gpg --detach-sign $file; done",
    );
    host.ok(SYNC);
    mirror.release(4);
    assert_contains(&host.fails(5, SYNC), "changed after it was signed");
    assert_eq!(served(), ["3"]);

    clearsign(&host, "stranger");
    host.write("boot.yaml", "sources: [{url: m, keyring: keys.asc}]");
    assert_contains(&host.fails(5, SYNC), "not in the keyring");
    with_gpg(&host, "gpg --armor --export stranger >> $top/keys.asc");
    host.write("keys.asc", format!("\u{feff}Our keys:\n{}", host.read("keys.asc")).replace('\n', "\r\n"));
    host.ok(SYNC);
    host.sh("truncate -s 100 keys.asc");
    assert_contains(&host.fails(2, SYNC), "cut short");
    host.write("boot.yaml", "sources: [{url: m/streams/v1/index.sjson}]");
    host.ok(SYNC);
    assert_eq!(served(), ["4"]);
}

#[test]
#[ignore = "needs gnupg and gpgv: make test-all"]
fn one_good_signature_among_several_is_enough() {
    let host = Host::local();
    let mirror = Mirror::configured(&host);
    let served = || columns(&host.json("boot list"), &["version"]);
    mirror.release(1);
    with_gpg(
        &host,
        "for key in trusted stranger revoked; do gpg --passphrase '' --quick-generate-key $key ed25519 sign never; done
        gpg --export trusted > $top/keys.gpg
        cp -r $GNUPGHOME/openpgp-revocs.d $top/revocations; mkdir -m 700 $top/later; later='--no-autostart --homedir ../../../later'
        gpg --export revoked | gpg $later --import
        sed s/^:-/-/ $(grep -l 'uid  *revoked' $top/revocations/*) | gpg $later --import
        gpg $later --export >> $top/keys.gpg",
    );
    host.write("boot.yaml", "sources: [{url: m, keyring: keys.gpg}]");
    for (version, keys) in (1..).zip(["trusted -u stranger", "stranger -u trusted", "revoked -u trusted"]) {
        mirror.release(version);
        clearsign(&host, keys);
        host.ok(SYNC);
        assert_eq!(served(), [version.to_string()]);
    }

    mirror.release(4);
    clearsign(&host, "stranger -u revoked");
    assert_contains(&host.fails(5, SYNC), "bad signature");
    clearsign(&host, "stranger -u trusted");
    with_gpg(&host, "sed -i s/amd64/arm64/ products.sjson");
    assert_contains(&host.fails(5, SYNC), "changed after it was signed");
    for (first, second) in [("trusted -u stranger", "stranger"), ("stranger", "trusted")] {
        let two_messages =
            format!("gpg -u {first} --clearsign < products.json; echo | gpg -u {second} --clearsign");
        with_gpg(&host, &format!("({two_messages}) > products.sjson"));
        assert_contains(&host.fails(5, SYNC), "bad signature");
    }
    assert_eq!(served(), ["3"]);

    with_gpg(
        &host,
        "rm *.sjson; for file in *.json; do gpg -u stranger -u trusted -o $file.gpg --detach-sign $file; done",
    );
    host.ok(SYNC);
    assert_eq!(served(), ["4"]);
}
