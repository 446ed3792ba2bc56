package filestore

const pricesName = "prices"

// PricesPath returns where the imported prices are kept in the state directory at path. It
// fails if the directory does not exist, or if another user could put a file there.
func PricesPath(path string) (string, error) {
	dir := newDirectory(path)
	if dir == "" {
		return "", errNoHome
	}
	return dir.path(pricesName), dir.check()
}

// MakeDirectory creates the state directory at path, if need be.
func MakeDirectory(path string) error { return newDirectory(path).make() }
