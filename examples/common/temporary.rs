/// Runs an example, from this folder or from the manual, on a store that is removed afterwards.
pub fn with_temporary_store(
    example: fn(&jube::Db) -> jube::Result<()>,
) -> Result<(), Box<dyn std::error::Error>> {
    let directory = tempfile::tempdir()?;
    let mut options = jube::Options::default();
    options.layout.size = 16 << 20;
    let store = jube::Store::open_with(directory.path().join("example.jube"), &options)?;
    example(&store)?;
    assert_eq!(store.validate()?.faults, []);
    Ok(store.close()?)
}
