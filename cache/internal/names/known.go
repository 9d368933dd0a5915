package names

// Known says, without asking the origin, whether a listing of dir is remembered.
func (n *Names) Known(dir string) bool {
	k := key{kindListing, dir}
	r, _ := n.load(k)
	return r.usable() || n.Listed(dir) != nil
}
