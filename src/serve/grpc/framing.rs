//! Lets a request's messages through to the decoder only when they are within the limit and have room.

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http_body::Frame;
use http_body_util::{BodyDataStream, BodyExt, StreamBody};
use hyper::body::Incoming;
use tonic::Status;
use tonic::body::Body;

use crate::serve::admission::{MAX_MESSAGE_BYTES, Ticket, unless_stalled};
use crate::serve::refusal::{Answer, Cause};

/// A flag, and the message's length in four bytes.
const PREFIX_BYTES: usize = 5;

struct Meter {
    incoming: BodyDataStream<Incoming>,
    ticket: Arc<Ticket>,
    /// What has come and has not been passed on.
    held: Bytes,
    /// As much of the next message's prefix as has been passed on.
    prefix: Vec<u8>,
    rest_of_message: usize,
}

pub(super) fn metered(body: Incoming, ticket: Arc<Ticket>) -> Body {
    let incoming = body.into_data_stream();
    let meter = Meter { incoming, ticket, held: Bytes::new(), prefix: Vec::new(), rest_of_message: 0 };
    let pieces = stream::try_unfold(meter, async |mut meter| -> Answer<_> {
        Ok(meter.next().await?.map(|piece| (Frame::data(piece), meter)))
    });
    Body::new(StreamBody::new(pieces.map_err(Status::from)))
}

impl Meter {
    /// Bytes of one message only.
    async fn next(&mut self) -> Answer<Option<Bytes>> {
        let cut_short = || Cause::BadInput.because("the request was cut short");
        while self.held.is_empty() {
            match unless_stalled(self.incoming.next()).await? {
                Some(piece) => self.held = piece.map_err(|_| cut_short())?,
                None if self.rest_of_message == 0 && self.prefix.is_empty() => return Ok(None),
                None => return Err(cut_short()),
            }
        }
        let mut len = 0;
        if self.rest_of_message == 0 {
            len = self.held.len().min(PREFIX_BYTES - self.prefix.len());
            self.prefix.extend_from_slice(&self.held[..len]);
            self.read_prefix().await?;
        }
        let of_message = self.rest_of_message.min(self.held.len() - len);
        self.rest_of_message -= of_message;
        Ok(Some(self.held.split_to(len + of_message)))
    }

    async fn read_prefix(&mut self) -> Answer<()> {
        let Ok([_flag, length @ ..]) = <[u8; PREFIX_BYTES]>::try_from(&self.prefix[..]) else {
            return Ok(());
        };
        let length = u32::from_be_bytes(length) as usize;
        if length > MAX_MESSAGE_BYTES {
            return Err(
                Cause::TooLarge.because(format!("a message of {length} bytes is past the limit of 8 MiB"))
            );
        }
        self.ticket.room_to_receive(length).await?;
        self.prefix.clear();
        self.rest_of_message = length;
        Ok(())
    }
}
