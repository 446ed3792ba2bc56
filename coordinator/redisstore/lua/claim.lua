-- Releases the claims that have lapsed, and takes the next task. It returns the
-- task's name, rank and payload, or nothing.
--
-- ARGV: 2 the holder, 3 how many tasks a peer keeps to itself, or -1 not to steal.

local fleet, holder, spared = loadFleet(), ARGV[2], tonumber(ARGV[3])
local me = sub(holder, 1, 8)
if openQueue().count == 0 then return {} end

local function present(id)
  return search(fleet, id) and alive(id, me)
end

local function rankOf(name)
  return sub(call('HGET', TASKS, 't' .. name), 1, 12)
end

local function victim()
  local fullest, most = nil, spared
  for owner in instances(PENDING) do
    if not present(owner) then return owner end
    local count = call('ZLEXCOUNT', PENDING, span(owner))
    if count > most then fullest, most = owner, count end
  end
  return fullest
end

for claimant in instances(CLAIMS) do
  if not present(claimant) then
    for _, claim in ipairs(call('ZRANGEBYLEX', CLAIMS, span(claimant))) do
      local name = sub(claim, 17)
      call('ZADD', PENDING, 0, pendingEntry(name, rankOf(name)))
    end
    call('ZREMRANGEBYLEX', CLAIMS, span(claimant))
  end
end

local name, rank
local standing = firstOf(CLAIMS, holder)
if standing then
  name = sub(standing, 17)
  rank = rankOf(name)
else
  local entry = firstOf(PENDING, me)
  local owner = not entry and spared >= 0 and victim()
  if owner then entry = firstOf(PENDING, owner) end
  if not entry then return {} end
  name, rank = sub(entry, 1, 8) .. sub(entry, 21), sub(entry, 9, 20)
  call('HSET', TASKS, 't' .. name, rank .. holder)
  call('ZREM', PENDING, entry)
  call('ZADD', CLAIMS, 0, holder .. name)
end
return {name, rank, call('HGET', TASKS, 'p' .. name) or ''}
