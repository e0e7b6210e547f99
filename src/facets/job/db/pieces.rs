//! The log of a running job, which its worker sends in pieces for those who follow it from any host.

use super::database::Database;
use super::moves::{GroupKey, Turn};
use super::report::Job;
use super::row::{args, damaged};
use crate::Result;

/// What a worker sends with a renewal of its lease.
#[derive(Default)]
pub(in crate::facets::job) struct LogNews {
    pub(in crate::facets::job) tail: String,
    /// The next bytes. They may begin before the end of the last ones, if the reply to those was lost.
    pub(in crate::facets::job) piece: Vec<u8>,
    /// The offset after them.
    pub(in crate::facets::job) finish: u64,
}

impl Turn<'_> {
    pub(super) fn add_piece(&mut self, group: GroupKey, ord: i64, news: &LogNews) -> Result<()> {
        if news.piece.is_empty() {
            return Ok(());
        }
        let sql =
            "INSERT INTO log_pieces (grp, ord, finish, hex) VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING";
        self.sql.run(sql, args![group, ord, news.finish as i64, &*hex::encode(&news.piece)])
    }

    pub(super) fn drop_pieces(&mut self, group: GroupKey, ord: i64) -> Result<()> {
        self.sql.run("DELETE FROM log_pieces WHERE grp = $1 AND ord = $2", args![group, ord])
    }
}

impl Database {
    /// The next bytes from `offset` on, of the attempt that `job` was at. It is empty if there are none yet.
    pub(in crate::facets::job) fn log_after(&self, job: &Job, offset: u64) -> Result<Vec<u8>> {
        let sql = "SELECT finish, hex FROM jobs j JOIN log_pieces p ON p.grp = j.grp AND p.ord = j.ord
                   WHERE j.id = $1 AND j.started = $2 AND finish > $3 ORDER BY finish LIMIT 1";
        let started = job.started.map_or(0, |time| time.timestamp_millis());
        let row = self.read(|connection| connection.first(sql, args![&*job.id, started, offset as i64]))?;
        let Some(row) = row else { return Ok(Vec::new()) };
        let mut piece = hex::decode(row.text("hex")?).map_err(damaged)?;
        let unseen = (row.int("finish")? as u64 - offset) as usize;
        Ok(piece.split_off(piece.len().saturating_sub(unseen)))
    }
}
