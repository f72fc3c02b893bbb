//! Gathers encoded symbol records into chunks, within what a reader accepts.

use inspector_format::container::limits;
use inspector_format::symbols::SymbolRecord;

const CHUNK_BYTES: usize = 1 << 20;

/// Template names can run to megabytes, and nobody reads that far.
const LONGEST_NAME: usize = 4096;

#[derive(Default)]
pub struct Records {
    chunks: Vec<Vec<u8>>,
    count: usize,
    bytes: u64,
}

impl Records {
    /// Drops the record once the limits are near. All later ones are dropped too, so none refers to a missing one.
    pub fn push(&mut self, mut record: SymbolRecord<'_>) {
        if self.count >= limits::SYMBOL_RECORDS || self.bytes >= limits::TABLE_BYTES - CHUNK_BYTES as u64 {
            return;
        }
        match &mut record {
            SymbolRecord::Module { build_id: first, path: second, .. }
            | SymbolRecord::Frame { function: first, file: second, .. } => {
                shorten(first);
                shorten(second);
            }
            SymbolRecord::Variable { name, .. } => shorten(name),
            SymbolRecord::Location { .. } | SymbolRecord::SiteLocation { .. } => {}
        }
        let mut chunk = self.chunks.pop_if(|chunk| chunk.len() < CHUNK_BYTES).unwrap_or_default();
        let before = chunk.len();
        record.encode(&mut chunk);
        self.count += 1;
        self.bytes += (chunk.len() - before) as u64;
        self.chunks.push(chunk);
    }

    /// Variables get half of the room, so that a library loaded over and over does not crowd out the sites.
    pub fn has_room_for_variables(&self) -> bool {
        self.count < limits::SYMBOL_RECORDS / 2 && self.bytes < limits::TABLE_BYTES / 2
    }

    pub fn take_chunks(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.chunks)
    }
}

fn shorten(name: &mut &[u8]) {
    *name = &name[..name.len().min(LONGEST_NAME)];
}
