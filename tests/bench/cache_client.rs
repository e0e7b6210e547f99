//! The client of `serving.py`: `cache_client URL PROTOCOL WORK SEED` prints the seconds that the work took.
//!
//! PROTOCOL is `stream` (a ByteStream call for each blob, like Bazel), `batch` (like BuildStream) or `http`.
//! Blobs are made and hashed before the clock starts, and every answer is checked.

use std::time::Instant;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::build::bazel::remote::execution::v2::content_addressable_storage_client::ContentAddressableStorageClient;
use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{ReadRequest, WriteRequest};
use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use sha2::Digest as _;
use tonic::transport::{Channel, Endpoint};

const CONNECTIONS: usize = 16;
const MIB: usize = 1 << 20;
const BLOBS_PER_BATCH: usize = 250;
const MILLION: u64 = 1_000_000;

struct Blob {
    digest: api::Digest,
    data: Bytes,
}

impl Blob {
    fn of(data: Vec<u8>) -> Self {
        let digest =
            api::Digest { hash: hex::encode(sha2::Sha256::digest(&data)), size_bytes: data.len() as i64 };
        Self { digest, data: data.into() }
    }

    fn numbered(number: u64) -> Self {
        Self::of(format!("blob {number}").into())
    }

    fn name(&self) -> String {
        format!("blobs/{}/{}", self.digest.hash, self.digest.size_bytes)
    }
}

fn noise(random: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    random.fill(&mut data);
    data
}

/// Ten builds of one output, each with eight stretches of 256 KiB that are new.
fn builds(random: &mut fastrand::Rng) -> Vec<Blob> {
    let mut data = noise(random, 200 * MIB);
    let mut next = || {
        for _ in 0..8 {
            let start = random.usize(..199 * MIB);
            random.fill(&mut data[start..][..MIB / 4]);
        }
        Blob::of(data.clone())
    };
    (0..10).map(|_| next()).collect()
}

struct Connection {
    url: String,
    channel: Channel,
    http: reqwest::Client,
}

impl Connection {
    fn new(url: &str) -> Self {
        let channel =
            Endpoint::from_shared(url.to_owned()).unwrap().max_frame_size(MIB as u32).connect_lazy();
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        Self { url: url.to_owned(), channel, http }
    }

    fn cas(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.channel.clone())
    }

    async fn upload(&self, protocol: &str, blobs: &[Blob]) {
        if protocol == "batch" {
            return self.upload_batches(blobs, BLOBS_PER_BATCH).await;
        }
        for blob in blobs {
            if protocol == "http" {
                let request = self.http.put(format!("{}/cas/{}", self.url, blob.digest.hash));
                request.body(blob.data.clone()).send().await.unwrap().error_for_status().unwrap();
                continue;
            }
            let (name, data) = (format!("uploads/{}/{}", fastrand::u64(..), blob.name()), blob.data.clone());
            let writes = stream::iter((0..data.len()).step_by(MIB)).map(move |start| WriteRequest {
                resource_name: name.clone(),
                write_offset: start as i64,
                finish_write: start + MIB >= data.len(),
                data: data[start..data.len().min(start + MIB)].into(),
            });
            let written = ByteStreamClient::new(self.channel.clone()).write(writes).await.unwrap();
            assert_eq!(written.get_ref().committed_size, blob.digest.size_bytes);
        }
    }

    async fn upload_batches(&self, blobs: &[Blob], batch_len: usize) {
        let request = |blob: &Blob| api::batch_update_blobs_request::Request {
            digest: Some(blob.digest.clone()),
            data: blob.data.to_vec(),
            compressor: 0,
        };
        for batch in blobs.chunks(batch_len) {
            let requests = batch.iter().map(request).collect();
            let reply = self
                .cas()
                .batch_update_blobs(api::BatchUpdateBlobsRequest { requests, ..Default::default() })
                .await;
            assert!(
                reply
                    .unwrap()
                    .get_ref()
                    .responses
                    .iter()
                    .all(|one| one.status.iter().all(|status| status.code == 0))
            );
        }
    }

    async fn download(&self, protocol: &str, blobs: &[Blob]) {
        if protocol == "batch" {
            return self.download_batches(blobs).await;
        }
        for blob in blobs {
            let mut rest = &blob.data[..];
            let mut take = |piece: &[u8]| rest = rest.strip_prefix(piece).expect("the blob's next bytes");
            if protocol == "http" {
                let mut response =
                    self.http.get(format!("{}/cas/{}", self.url, blob.digest.hash)).send().await.unwrap();
                while let Some(piece) = response.chunk().await.unwrap() {
                    take(&piece);
                }
            } else {
                let request = ReadRequest { resource_name: blob.name(), ..Default::default() };
                let mut pieces = ByteStreamClient::new(self.channel.clone()).read(request).await.unwrap();
                while let Some(piece) = pieces.get_mut().message().await.unwrap() {
                    take(&piece.data);
                }
            }
            assert!(rest.is_empty());
        }
    }

    async fn download_batches(&self, blobs: &[Blob]) {
        for batch in blobs.chunks(BLOBS_PER_BATCH) {
            let digests = batch.iter().map(|blob| blob.digest.clone()).collect();
            let reply = self
                .cas()
                .batch_read_blobs(api::BatchReadBlobsRequest { digests, ..Default::default() })
                .await;
            let responses = reply.unwrap().into_inner().responses;
            assert!(responses.iter().map(|one| &one.data[..]).eq(batch.iter().map(|blob| &blob.data[..])));
        }
    }

    async fn count_missing(&self, blobs: &[Blob]) -> usize {
        let blob_digests = blobs.iter().map(|blob| blob.digest.clone()).collect();
        let request = api::FindMissingBlobsRequest { blob_digests, ..Default::default() };
        self.cas().find_missing_blobs(request).await.unwrap().get_ref().missing_blob_digests.len()
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let [_, url, protocol, work, seed] = &Vec::from_iter(std::env::args())[..] else {
        panic!("usage: cache_client URL PROTOCOL WORK SEED");
    };
    let mut random = fastrand::Rng::with_seed(seed.parse().unwrap());
    let (verb, what) = work.split_once('-').unwrap();
    let blobs: Vec<_> = match what {
        "small" => (0..20_000).map(|n| Blob::of(noise(&mut random, 100 + n % 8000))).collect(),
        "large" => vec![Blob::of(noise(&mut random, 1024 * MIB))],
        "builds" => builds(&mut random),
        "million" => (0..MILLION).map(Blob::numbered).collect(),
        // Half of them are among the million.
        "digests" => {
            let first = random.u64(..MILLION - 10_000);
            (first..first + 10_000).map(|n| Blob::numbered(n + n % 2 * MILLION)).collect()
        }
        _ => panic!("{what} is no known set of blobs"),
    };
    let connections: Vec<_> = (0..CONNECTIONS).map(|_| Connection::new(url)).collect();
    let shares = connections.iter().zip(blobs.chunks(blobs.len().div_ceil(CONNECTIONS)));
    let started = Instant::now();
    match (verb, what) {
        ("upload", "builds") => connections[0].upload(protocol, &blobs).await,
        ("upload", "million") => connections[0].upload_batches(&blobs, 10_000).await,
        ("upload", _) => {
            _ = join_all(shares.map(|(connection, share)| connection.upload(protocol, share))).await
        }
        ("download", _) => {
            _ = join_all(shares.map(|(connection, share)| connection.download(protocol, share))).await
        }
        ("find", _) => assert_eq!(connections[0].count_missing(&blobs).await, blobs.len() / 2),
        _ => panic!("{verb} is no known work"),
    }
    println!("{}", started.elapsed().as_secs_f64());
}
