//! Keeps credentials out of messages. Providers echo them in URLs and in error bodies.

const SECRET_WORDS: [&str; 5] = ["KEY", "SECRET", "TOKEN", "PASSWORD", "SAS"];
const PROVIDERS: [&str; 3] = ["AWS_", "GOOGLE_", "AZURE_"];
/// Shorter values are no real secrets, and replacing them would garble ordinary words.
const MIN_SECRET_CHARS: usize = 6;

pub(super) fn redact(message: &str) -> String {
    let variables =
        std::env::vars_os().filter_map(|(k, v)| Some((k.into_string().ok()?, v.into_string().ok()?)));
    let secrets = variables.filter_map(|(name, value)| {
        let secret = PROVIDERS.iter().any(|prefix| name.starts_with(prefix))
            && SECRET_WORDS.iter().any(|word| name.contains(word));
        (secret && value.len() >= MIN_SECRET_CHARS).then_some(value)
    });
    redact_values(message, secrets)
}

fn redact_values(message: &str, secrets: impl Iterator<Item = String>) -> String {
    // What follows the message in an S3 or Azure error body is the signed request, token included.
    let message = message.split_inclusive("</Message>").next().unwrap_or_default();
    let words: Vec<_> = message.split_whitespace().map(without_url_secrets).collect();
    secrets.fold(words.join(" "), |text, secret| text.replace(&secret, "[redacted]"))
}

fn without_url_secrets(word: &str) -> String {
    let Some((scheme, rest)) = word.split_once("://") else { return word.to_owned() };
    let rest = rest.split('?').next().unwrap_or_default();
    format!("{scheme}://{}", rest.rsplit('@').next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_secret_survives() {
        let message =
            "GET https://me:pw@host/a?sig=abc failed for hunter22 <Message>no</Message><Token>t</Token>";
        assert_eq!(
            redact_values(message, ["hunter22".to_owned()].into_iter()),
            "GET https://host/a failed for [redacted] <Message>no</Message>"
        );
    }
}
