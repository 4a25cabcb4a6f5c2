use once_async::Once;
use std::{fs::File, io, io::Write, path::Path};

static MIGRATED: Once = Once::new();

fn migrate_once(marker: &Path) -> io::Result<()> {
    MIGRATED.try_call_once_blocking(|| {
        // Windows cannot lock a file that is open only for appending.
        let mut marker = File::options().write(true).create(true).truncate(false).open(marker)?;
        marker.lock()?; // Released when the file closes, even by a crash.
        if marker.metadata()?.len() == 0 {
            migrate()?;
            marker.write_all(b"done")?;
        }
        Ok(())
    })
}
