use once_async::LazyAsync;

struct Client {
    token: LazyAsync<String>,
}

impl Client {
    fn new(password: String) -> Self {
        let token = LazyAsync::from_future(async move { password + " accepted" });
        Self { token }
    }

    fn for_tests() -> Self {
        Self { token: LazyAsync::with_value("test".to_owned()) }
    }
}
