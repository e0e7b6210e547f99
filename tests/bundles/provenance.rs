use super::*;

#[test]
fn meta_is_kept_by_uploads_and_commits_and_filters_lists() {
    let host = new_host();
    host.write("src/f", "");
    host.ok("bundle upload --repo r --path src -m plain");
    assert!(!host.ok("bundle list --repo r").contains("META"));
    host.ok("bundle upload --repo r --path src -m upload --meta git=1e10 --meta ci=https://example.com/?a=b --meta null=");
    let meta = serde_json::json!({"ci": "https://example.com/?a=b", "git": "1e10", "null": ""});
    assert_eq!(host.json(&format!("bundle show {LATEST}"))["meta"], meta);
    assert_contains(&host.ok(&format!("bundle show {LATEST}")), "git=1e10");
    host.sh(
        "facetfs diamond initialize --repo r --diamond d; facetfs diamond add --repo r --diamond d --path src
        facetfs diamond commit --repo r --diamond d -m diamond --meta git=1e10",
    );
    let _mount = host.mount("mnt", "");
    host.sh("s=mnt/repos/r/diamonds/e/splits/s; mkdir -p $s; touch $s/f; facetfs commit $s -m mount --meta git=no");

    let matching = |filters: &str| column(&host, &format!("bundle list --repo r {filters}"), "message");
    assert_eq!(matching("--meta git"), "upload diamond mount");
    assert_eq!(matching("--meta git=1e10"), "upload diamond");
    assert_eq!(matching("--meta git=1e10 --meta ci"), "upload");
    assert_eq!(matching("--meta git=1"), "");
    assert_contains(&host.ok("bundle list --repo r"), "git=no");
    for bad in ["git", "=x", "a=1 --meta a=2", &format!("a={}", "x".repeat(4097))] {
        assert_contains(&host.fails(2, &format!("{UPLOAD} --path src --meta {bad}")), "--meta");
    }
}
