-- Deletes the idle ones among the pools from KEYS[3] on. It renews those in use,
-- since a long call makes no step in its pool.

local fleet = loadFleet()
for i = 3, #KEYS do
  local readable, pool = pcall(loadPool, KEYS[i], fleet) -- not if it is of a newer format
  if readable then
    advancePool(pool, fleet)
    if #pool.rows == 0 and math.abs(wall - pool.used) > retention(pool.version) then
      call('DEL', pool.key)
      redis.pcall('SREM', KEYS[2], sub(pool.key, -16))
    elseif #pool.rows > 0 then
      savePool(pool, fleet)
    end
  end
end
saveFleet(fleet)
return 1
