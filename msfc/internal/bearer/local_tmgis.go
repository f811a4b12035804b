package bearer

// LocalTMGIs returns how many TMGIs of the local range are not free, and how many it has. Both are 0 while
// new TMGIs come from a target.
func (s *Service) LocalTMGIs() (used, size int) {
	settings := s.settings.Load()
	if settings.Source != "" {
		return 0, 0
	}
	return s.tmgis.Used(settings.Local)
}
