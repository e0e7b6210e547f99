fn main() {
    facetfs::run_command_line()
}
