use once_async::OnceAsync;

fn squares(cell: &OnceAsync<Vec<u32>>) -> &[u32] {
    if let Some(table) = cell.get() {
        return table;
    }
    let computed = (0..100).map(|n| n * n).collect();
    // In async code: `cell.try_insert(computed).await`.
    let (Ok(table) | Err((table, _))) = cell.try_insert_blocking(computed);
    table
}
